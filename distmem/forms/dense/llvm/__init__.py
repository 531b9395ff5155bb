"""The innermost loops of the dense form's kernels, written as LLVM vector code."""
