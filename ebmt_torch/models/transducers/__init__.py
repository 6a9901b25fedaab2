"""Head transducers, and the hierarchical alignment that trains them."""
