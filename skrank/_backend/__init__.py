"""Arrays, threads, memory, blocks of rows and compiled kernels."""
