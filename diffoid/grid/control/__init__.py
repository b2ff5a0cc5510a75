"""Local control: the curves that inverters follow by themselves, and what they do on a feeder."""
