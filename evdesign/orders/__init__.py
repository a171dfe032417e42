"""Drive a family over orders: given ones, or the lowest that is enough."""
