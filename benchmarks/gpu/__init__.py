"""The parts of `gpu_check.py`. A check runs twice: on all the CPU's cores, and on the device."""
