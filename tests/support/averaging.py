"""The averaging app, and the plain sequential loops that say what it must give."""


async def client(ldata, pdata, msg):
    return (ldata + msg) / 2


async def server(pdata, updates):
    return sum(updates) / len(updates)


async def star(node, rounds=1):
    return await node.fl_centralized(server, client, node.id + 1, rounds=rounds)


async def clique(node, rounds=1):
    return await node.fl_decentralized(server, client, node.id + 1, rounds=rounds)


def sequential_star(data, rounds, server_id=0):
    data = list(data)
    clients = [node for node in range(len(data)) if node != server_id]
    for _ in range(rounds):
        for node in clients:
            data[node] = (data[node] + data[server_id]) / 2
        data[server_id] = sum(data[node] for node in clients) / len(clients)
    return data


def sequential_clique(data, rounds, graph=None):
    nodes = range(len(data))
    graph = graph or {node: [peer for peer in nodes if peer != node] for node in nodes}
    for _ in range(rounds):
        answers = [[(data[peer] + data[node]) / 2 for peer in sorted(graph[node])] for node in nodes]
        data = [sum(updates) / len(updates) for updates in answers]
    return list(data)
