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

OF_EACH_END = {
    "barbed_length": Quantity("length of the barbed end's own stretch", "protomers"),
    "pointed_length": Quantity("length of the pointed end's own stretch", "protomers"),
}
ALL_OBSERVABLES = OBSERVABLES | OF_EACH_END | {"bound": Quantity("barbed ends with a binder", "1")}
"""By default a run has the further ones only if it has both ends, or a binder."""

OF_A_FILAMENT = (*ALL_OBSERVABLES, "tip_state", "pyrene")
"""All that is one number for each filament and record, and so is missing before its birth."""

PYRENE_WEIGHTS = (0.37, 0.55, 0.75)
"""The fluorescence of an ATP, ADP-Pi and ADP protomer (Brooks and Carlsson 2008)."""


class _Quantities(dict[str, Quantity]):
    """A name may end in the start of a phase, as in "omega_r@300"."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(str(name).partition("@")[0])

    def __getitem__(self, name: str) -> Quantity:
        return super().__getitem__(name.partition("@")[0])


QUANTITIES = _Quantities(ALL_OBSERVABLES)
QUANTITIES |= {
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
    "phosphate_kd": Quantity("dissociation constant of phosphate", "µM"),
    "k_bind": Quantity("rate constant of the binder taking a barbed end", "1/(µM s)"),
    "omega_unbind": Quantity("rate of the binder letting go", "1/s"),
    "bound_on_factor": Quantity("factor on the on-rates of a bound end", "1"),
    "bound_off_factor": Quantity("factor on the off-rates of a bound end", "1"),
    "omega_r_tip_bound": Quantity("extra release rate at a bound tip", "1/s"),
    "phosphate": Quantity("free phosphate", "µM"),
    "binder": Quantity("concentration of the protein that binds barbed ends", "µM"),
    "adp_fraction": Quantity("share of the monomers that is ADP", "1"),
    "birth_time": Quantity("time until which the filament is a bare seed", "s"),
    "weight": Quantity("concentration of the filaments that this one stands for", "µM"),
    "seeds": Quantity("concentration of seeds", "µM"),
    "ends": Quantity("concentration of filaments", "µM"),
    "point": Quantity("index of the point", "1"),
}


def attributes(name: str) -> dict[str, str]:
    return QUANTITIES[name]._asdict()
