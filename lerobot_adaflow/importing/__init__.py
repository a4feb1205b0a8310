"""From the HDF5 files of RoboMimic, MimicGen and LIBERO to a LeRobot dataset."""
