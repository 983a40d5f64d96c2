"""Users' simulators behind one interface, and the paper's three models."""
