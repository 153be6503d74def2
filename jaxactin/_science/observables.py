"""The name, unit and meaning of everything that a Dataset can hold."""

from typing import NamedTuple


class Quantity(NamedTuple):
    long_name: str
    units: str


OBSERVABLES = {
    "length": Quantity("length from the end of the seed", "protomers"),
    "cap_length": Quantity("all ATP protomers", "protomers"),
    "tip_length": Quantity("unbroken ATP run at the tip", "protomers"),
    "n_islands": Quantity("unbroken ATP runs", "islands"),
    "n_adp_pi": Quantity("all ADP-Pi protomers", "protomers"),
    "n_cleaved": Quantity("cleavage events so far", "events"),
    "n_released": Quantity("phosphates that have left the filament", "phosphates"),
}

PYRENE_WEIGHTS = (0.37, 0.55, 0.75)
"""The fluorescence of an ATP, ADP-Pi and ADP protomer (Brooks and Carlsson 2008)."""

QUANTITIES = OBSERVABLES | {
    "pyrene": Quantity("pyrene fluorescence", "protomers"),
    "tip_state": Quantity("tip nucleotide: 0 ATP, 1 ADP-Pi, 2 ADP", "1"),
    "island_length": Quantity("island length, oldest first", "protomers"),
    "island_start": Quantity("an island's oldest site", "protomers"),
    "brightness": Quantity("blurred ATP pattern", "1"),
    "island_distribution": Quantity("mean number of islands per filament", "islands"),
    "tip_distribution": Quantity("probability of the tip length", "1"),
    "lattice": Quantity("nucleotide: 0 ATP, 1 ADP-Pi, 2 ADP, -1 empty", "1"),
    "cleavage_flux": Quantity("cleavage events per filament", "1/s"),
    "finished": Quantity("whether the filament has been simulated", "1"),
    "point_seed": Quantity("seed with which simulate repeats the point", "1"),
    "leapt_fraction": Quantity("share of simulated time that was not stepped exactly", "1"),
    "end_time": Quantity("time of the last record", "s"),
    "filament": Quantity("filament index", "1"),
    "time": Quantity("time", "s"),
    "island_size": Quantity("island length", "protomers"),
    "tip_size": Quantity("tip length", "protomers"),
    "site": Quantity("position from the end of the seed", "protomers"),
    "concentration": Quantity("monomer concentration", "µM"),
    "k_on": Quantity("attachment rate constant", "1/(µM s)"),
    "k_on_adp": Quantity("attachment rate constant of ADP monomers", "1/(µM s)"),
    "omega_off_atp": Quantity("detachment rate of ATP", "1/s"),
    "omega_off_adp_pi": Quantity("detachment rate of ADP-Pi", "1/s"),
    "omega_off_adp": Quantity("detachment rate of ADP", "1/s"),
    "omega_c": Quantity("cleavage rate", "1/s"),
    "rho_c": Quantity("cleavage factor beside ATP", "1"),
    "omega_r": Quantity("release rate", "1/s"),
    "rho_r": Quantity("release factor beside ATP or ADP-Pi", "1"),
    "omega_r_tip": Quantity("extra release rate at the tip", "1/s"),
    "k_on_pointed": Quantity("attachment rate constant at the pointed end", "1/(µM s)"),
    "k_on_adp_pointed": Quantity("pointed attachment rate constant of ADP monomers", "1/(µM s)"),
    "omega_off_atp_pointed": Quantity("pointed detachment rate of ATP", "1/s"),
    "omega_off_adp_pi_pointed": Quantity("pointed detachment rate of ADP-Pi", "1/s"),
    "omega_off_adp_pointed": Quantity("pointed detachment rate of ADP", "1/s"),
    "k_nucleation": Quantity("nucleation rate at 1 µM of ATP monomers", "µM/s"),
    "nucleation_order": Quantity("order of nucleation in the ATP monomers", "1"),
    "birth_time": Quantity("time until which the filament is a bare seed", "s"),
    "weight": Quantity("concentration of the filaments that this one stands for", "µM"),
    "seeds": Quantity("concentration of seeds", "µM"),
    "ends": Quantity("concentration of filaments", "µM"),
    "point": Quantity("index of the point", "1"),
}


def attributes(name: str) -> dict[str, str]:
    return QUANTITIES[name]._asdict()
