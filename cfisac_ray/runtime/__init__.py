"""The round loop and its two back ends. The only importer of Ray; knows no protocol."""
