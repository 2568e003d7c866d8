"""The science path: non-common-path aberrations (NCPA), coronagraphs, cameras and the detector."""
