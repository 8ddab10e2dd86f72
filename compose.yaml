# The star:    docker compose up
# The clique:  docker compose -f docker/clique.yaml up
name: asyncfl-digits-star
include:
  - docker/star.yaml
