"""What breaks steady noise, and is found and mended before it is modelled: jumps, and movement."""
