"""Figures of what the learned filters learned."""
