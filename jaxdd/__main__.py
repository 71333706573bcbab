from jaxdd.cli.main import main

main()
