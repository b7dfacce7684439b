import { applyDecorators, Controller, Module } from '@nestjs/common';
import { BufferProcessor, getBufferToken, PartitionedBufferModule } from '../../lib/index.js';
import { boot, bootWith } from './support.js';

const root = () => PartitionedBufferModule.forRoot({ buffers: [{}] });

/** What the processor returns for one item. */
async function answerOf(app) {
  const buffer = app.get(getBufferToken());
  buffer.push('item');
  return (await buffer.flush()).results;
}

function Wrapped(_target, _key, descriptor) {
  const { value: original } = descriptor;
  descriptor.value = function (...args) {
    return `wrapped ${original.apply(this, args)}`;
  };
}

class Writer {
  #prefix = 'wrote';

  @BufferProcessor()
  write(batch) {
    return `${this.#prefix} ${batch}`;
  }
}

describe('a processor is found', () => {
  class Heir extends Writer {}
  const forwarding = {
    get: (target, key) => (key === 'write' ? target.write.bind(target) : target[key]),
  };

  it.each([
    ['by useClass', [{ provide: 'writer', useClass: Writer }]],
    ['by useValue', [{ provide: 'writer', useValue: new Writer() }]],
    ['by an async useFactory', [{ provide: Symbol(), useFactory: async () => new Writer() }]],
    ['once under useExisting', [{ provide: 'alias', useExisting: Writer }, Writer]],
    [
      'once under a factory alias',
      [Writer, { provide: 'a', inject: [Writer], useFactory: (w) => w }],
    ],
    ['in a base class', [Heir]],
    ['behind a proxy', [{ provide: 'writer', useValue: new Proxy(new Writer(), forwarding) }]],
  ])('%s', async (_, providers) => {
    expect(await answerOf(await bootWith([{}], providers))).toEqual(['wrote item']);
  });

  it('on a controller and on a module class', async () => {
    @Controller()
    class Api extends Writer {}
    @Module({})
    class Feature extends Writer {}

    const withController = await boot({ imports: [root()], controllers: [Api] });
    expect(await answerOf(withController)).toEqual(['wrote item']);
    expect(await answerOf(await boot({ imports: [root(), Feature] }))).toEqual(['wrote item']);
  });

  class WrappedAbove {
    @Wrapped @BufferProcessor() write(batch) {
      return batch;
    }
  }
  class WrappedBelow {
    @BufferProcessor() @Wrapped write(batch) {
      return batch;
    }
  }
  class Composed {
    @applyDecorators(BufferProcessor(), Wrapped) write(batch) {
      return batch;
    }
  }
  class Arrow {
    @BufferProcessor() write = (batch) => `wrapped ${batch}`;
  }
  class Overriding extends Writer {
    write(batch) {
      return `wrapped ${batch}`;
    }
  }
  class Redecorated extends Writer {
    @BufferProcessor() write(batch) {
      return `wrapped ${batch}`;
    }
  }
  it.each([WrappedAbove, WrappedBelow, Composed, Arrow, Overriding, Redecorated])(
    'however its method is written (%p)',
    async (provider) => {
      expect(await answerOf(await bootWith([{}], [provider]))).toEqual(['wrapped item']);
    },
  );

  it('for each of two buffers on one method', async () => {
    class Both {
      @BufferProcessor() @BufferProcessor('other') write(_, { buffer }) {
        return buffer;
      }
    }
    const app = await bootWith([{}, { name: 'other' }], [Both]);
    const other = app.get(getBufferToken('other'));
    other.push(1);

    expect([await answerOf(app), (await other.flush()).results]).toEqual([['default'], ['other']]);
  });

  it('among providers that must not be touched', async () => {
    const touch = jest.fn();
    class Getter {
      get connection() {
        return touch();
      }
    }
    const outsideRequest = () => {
      throw new Error('No request is active.');
    };
    const values = [null, 5, 'text', Object.create(null), () => {}];
    const providers = [
      ...values.map((useValue, index) => ({ provide: `value ${index}`, useValue })),
      { provide: 'proxy', useFactory: () => new Proxy({}, { getPrototypeOf: outsideRequest }) },
      Getter,
      Writer,
    ];

    expect(await answerOf(await bootWith([{}], providers))).toEqual(['wrote item']);
    expect(touch).not.toHaveBeenCalled();
  });

  it('anew at each call, so a spy added after boot runs', async () => {
    const app = await bootWith([{}], [Writer]);
    expect(await answerOf(app)).toEqual(['wrote item']);
    jest.spyOn(app.get(Writer), 'write').mockReturnValue('spied');
    expect(await answerOf(app)).toEqual(['spied']);
  });

  it("on a test's mock of its class", async () => {
    const app = await boot({ imports: [root()], providers: [Writer] }, (builder) =>
      builder.overrideProvider(Writer).useValue({ write: () => 'mocked' }),
    );
    expect(await answerOf(app)).toEqual(['mocked']);
  });
});
