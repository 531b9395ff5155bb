"""The public interface: building and opening, `Index` and `Family`, and what they return."""
