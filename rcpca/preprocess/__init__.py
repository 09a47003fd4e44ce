"""Preprocessing: the steps between the encoded rows and the engine, and their pipeline."""
