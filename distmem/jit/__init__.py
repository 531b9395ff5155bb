"""What all kernels share: compiling with Numba, its cache, LLVM, and the instruction sets."""
