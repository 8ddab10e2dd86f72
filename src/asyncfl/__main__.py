from asyncfl.cli import main

main()
