from raybrake.cli.main import main

main()
