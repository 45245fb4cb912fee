"""What breaks steady noise, and is found before it is modelled: jumps, bursts and movement."""
