"""What the effects and the level leave: a shrunk vector autoregression per cluster."""
