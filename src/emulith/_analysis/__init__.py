"""What people do with an emulator."""
