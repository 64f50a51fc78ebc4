"""What the ready-made systems are built from."""
