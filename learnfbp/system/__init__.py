"""What any program needs of the machine: checks on input, whole files, a cache, memory and progress."""
