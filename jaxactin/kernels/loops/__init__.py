"""How to loop on a CPU and on a GPU. Both ways give the same histories."""
