"""The best inputs by an emulator, and runs that are aimed at them."""
