from mijax.cli.main import main

main()
