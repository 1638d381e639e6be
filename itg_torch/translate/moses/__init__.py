"""Running a system that Moses trained, from its `moses.ini`."""
