import { SilenceCheck } from '../../lib/bullmq/redis/redis-link.js';

describe('the check for a silent socket', () => {
  function connect(client = { status: 'ready', commandQueue: ['eval'] }) {
    const stream = { bytesRead: 0, bytesWritten: 0, destroy: jest.fn() };
    return Object.assign(client, { stream });
  }

  function checksUntilClosed(silence, eachSecond = () => {}) {
    for (let checks = 1; checks <= 100; checks++) {
      eachSecond();
      if (silence.check()) return checks;
    }
    return Infinity;
  }

  it('closes one that answers nothing for five checks, beyond the time that it may block', () => {
    const client = connect();
    expect(checksUntilClosed(new SilenceCheck(client))).toBe(5);
    expect(client.stream.destroy).toHaveBeenCalledTimes(1);
    expect(checksUntilClosed(new SilenceCheck(connect(), 30))).toBe(35);
  });

  it('leaves one that is idle, or is receiving a long reply', () => {
    const idle = connect({ status: 'ready', commandQueue: [] });
    expect(checksUntilClosed(new SilenceCheck(idle))).toBe(Infinity);
    const busy = connect();
    expect(checksUntilClosed(new SilenceCheck(busy), () => busy.stream.bytesRead++)).toBe(Infinity);
  });

  it('gives a large job twice as long each time, so that a slow network gets it through', () => {
    const client = connect();
    const silence = new SilenceCheck(client);
    const upload = () => {
      connect(client).stream.bytesWritten = 50e6;
      return checksUntilClosed(silence);
    };
    expect([upload(), upload(), upload()]).toEqual([5, 10, 20]);
  });

  it('looks at each node of a cluster', () => {
    const nodes = [connect({ status: 'ready', commandQueue: [] }), connect()];
    checksUntilClosed(new SilenceCheck({ isCluster: true, nodes: () => nodes }));
    expect(nodes.map(({ stream }) => stream.destroy.mock.calls.length)).toEqual([0, 1]);
  });
});
