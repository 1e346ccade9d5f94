"""Rock, boundary conditions, wells and sources, bound to a mesh. No linear algebra."""
