"""Hydra config groups, installed as ``clbart.conf``."""
