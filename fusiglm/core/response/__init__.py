"""The response's shape: learned from an animal's runs, or tested against them."""
