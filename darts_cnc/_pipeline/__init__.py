"""The paper's three stages on a panel, and the one forecast path. No model object is needed."""
