"""``tev``: design the diffusion and the read-out together."""

from evdesign.families.tev.dense import design_tev, design_tev_many

__all__ = ["design_tev", "design_tev_many"]
