from hpcabc.cli import main

main()
