"""The simulation of a scan: the acquisition, its parameter ranges, the tube and the detector."""
