"""A mark by which `backend` knows a symbol without importing PyTensor."""


class StandIn:
    """What stands for a PyTensor variable in a user's formula; see `tensors.symbols`."""
