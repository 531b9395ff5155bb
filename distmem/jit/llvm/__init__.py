"""Vector code, written as LLVM instructions. Arguments that name memory are plain addresses."""
