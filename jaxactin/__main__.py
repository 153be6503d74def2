from jaxactin._cli.main import main

main()
