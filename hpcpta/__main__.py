from hpcpta.cli import main

main()
