from fracdiff_homog.cli import main

main()
