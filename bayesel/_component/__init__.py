"""The PyMC likelihood component and its Ops. Importing any of its modules imports PyTensor."""
