"""From the thresholded measure to the network that is really there. docs/method.md gives the reasons."""
