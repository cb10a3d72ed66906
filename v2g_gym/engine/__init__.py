"""What runs the kernel: the keywords, a batch of environments, its arrays and its threads."""
