"""The paper's figures and claims, and studies beyond them. Run all: python -m experiments."""

NAMES = (
    "fig1_lattices",
    "fig2_tips",
    "fig3_islands",
    "fig4_concentration",
    "relaxation",
    "cleaved_tip",
    "island_jump",
    "two_state_limit",
    "fluctuations",
    "load",
    "phosphate",
    "treadmilling",
)
