"""What translation systems are made of: the interface, and a folder for each of ours."""
