"""The communicator, exchanges between ranks, the halo, and collective failure."""
