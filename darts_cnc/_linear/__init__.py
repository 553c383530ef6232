"""The batched linear engine. Arrays only: nothing here knows Darts."""
