"""Pools of workers, which are threads or Ray's actors."""
