"""The innermost loops of the dense form's kernels, written as LLVM vector code.

Each intrinsic returns its signature and a function that emits its code. Arrays are passed as addresses, and offsets are
in bytes.
"""
