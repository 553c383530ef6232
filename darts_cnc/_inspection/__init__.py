"""Looking into a fitted model: its summary, who drives whom, and the Darts models inside."""
