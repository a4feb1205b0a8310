"""The steps between a robot's units and the network's, and the statistics that they use."""
