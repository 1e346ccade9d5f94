"""Wells: the cells that they are open to, their indices, and their equations."""
