#!/usr/bin/env bash
# Heats a plate of 4 x 3 cells from two sides with laplacianFoam, and saves it in each of OpenFOAM's ways.
set -euo pipefail

put() {
  mkdir -p "$(dirname "$1")"
  printf 'FoamFile { version 2.0; format ascii; class %s; object %s; }\n%s\n' "${3:-dictionary}" "${1##*/}" "$2" >"$1"
}

solve() {
  put system/controlDict "application laplacianFoam; startFrom startTime; startTime 0; stopAt endTime; endTime 0.2;
    deltaT 0.1; writeControl timeStep; writeInterval 1; writeFormat $1; writePrecision 8;"
  put system/blockMeshDict "vertices ((0 0 0) (4 0 0) (4 3 0) (0 3 0) (0 0 1) (4 0 1) (4 3 1) (0 3 1));
    blocks (hex (0 1 2 3 4 5 6 7) (4 3 1) simpleGrading (1 1 1)); defaultPatch { name rest; type wall; }
    boundary (hot { type wall; faces ((0 4 7 3) (0 1 5 4)); });"
  put system/fvSchemes "ddtSchemes { default Euler; } gradSchemes { default Gauss linear; } divSchemes { default none; }
    laplacianSchemes { default Gauss linear corrected; }"
  put system/fvSolution "solvers { T { solver PCG; preconditioner DIC; tolerance 1e-12; } } SIMPLE {}"
  put system/decomposeParDict "numberOfSubdomains 2; method simple; coeffs { n (2 1 1); }"
  put constant/transportProperties "DT 10;"
  put 0/T "dimensions [0 0 0 1 0 0 0]; internalField uniform 0;
    boundaryField { hot { type fixedValue; value uniform 1; } rest { type zeroGradient; } }" volScalarField
  blockMesh
  laplacianFoam
}

mkdir -p openfoam/{ascii,binary,decomposed,collated}
cd openfoam
(cd ascii && solve ascii && foamToVTK && touch case.foam)
(cd binary && solve binary)
(cd decomposed && solve ascii && decomposePar -time 0: && rm -r 0.*)
(cd collated && solve ascii && decomposePar -time 0: -fileHandler collated && rm -r 0.*)
find collated/processors2 -type f -delete # Its folders show the format, and its files name the folder they were made in.
