"""The processes, devices, memory and signals of the machine that trains."""
