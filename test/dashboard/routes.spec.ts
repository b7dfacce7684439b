import { Injectable, SetMetadata, UseGuards, VersioningType } from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR, APP_PIPE, Reflector } from '@nestjs/core';
import { map } from 'rxjs';
import { PartitionedBufferDashboardModule as Dashboard } from '../../lib/dashboard/index.js';
import { BufferOptionsError, PartitionedBufferModule } from '../../lib/index.js';
import { boot, compile, moduleOf } from '../nest/support.js';
import { ADAPTERS, logs, park, refusing, serve } from './support.js';

const authorize = () => true;
const ROUTES = [
  ...['', '/', '?file=page.js', '?file=page.css', '/api/buffers'].map((path) => [path, 'GET']),
  ['/api/discard?buffer=orders', 'POST'],
];
const statusesOf = (site) =>
  Promise.all(ROUTES.map(async ([path, method]) => (await site.send(path, { method })).status));

describe.each(ADAPTERS)('the dashboard on %s', (adapter) => {
  it.each([
    ['a URI', { type: VersioningType.URI, defaultVersion: '1' }],
    ['a header', { type: VersioningType.HEADER, header: 'x-version', defaultVersion: '1' }],
  ])(
    'is beneath a global prefix, with versions in %s, with or without a slash',
    async (_, versioning) => {
      const site = await serve({
        adapter,
        options: { path: '/admin/queues/' },
        setUp: (app) => app.setGlobalPrefix('api').enableVersioning(versioning),
        path: '/api/admin/queues',
      });
      expect(await statusesOf(site)).toEqual([200, 200, 200, 200, 200, 403]);
      expect((await site.send('/')).headers.get('content-type')).toBe('text/html; charset=utf-8');
      for (const path of ['/other', '?file=constructor']) {
        expect((await site.send(path)).status).toBe(404);
      }
    },
  );

  it('lets nobody in unless authorize gives true, and says why once', async () => {
    let verdict;
    const site = await serve({ adapter, options: { authorize: () => verdict(), actions: true } });
    const fail = () => {
      throw new TypeError('secret');
    };
    for (verdict of [fail, async () => fail(), () => 'true', () => 1, async () => ({}), () => {}]) {
      expect(await statusesOf(site)).toEqual(ROUTES.map(() => 403));
    }
    expect(logs.warn).toEqual([
      'The dashboard refused a request, since authorize failed (TypeError).',
      expect.stringContaining('since authorize did not give true'),
    ]);
    verdict = async () => true;
    expect((await site.send('')).status).toBe(200);
  });

  it("is untouched by the app's interceptors and pipes, and follows its guards", async () => {
    const envelope = {
      intercept: (_, next) => next.handle().pipe(map((data) => ({ data, size: data.length }))),
    };
    const refuse = { transform: () => Promise.reject(new Error('refused')) };
    const signIn = {
      canActivate(context) {
        context.switchToHttp().getRequest().user = 'ann';
        return new Reflector().get('public', context.getClass()) === true;
      },
    };
    @Injectable()
    class OwnGuard {
      canActivate = (context) => !context.switchToHttp().getRequest().headers['x-banned'];
    }
    const site = await serve({
      adapter,
      options: {
        authorize: ({ user }) => user === 'ann',
        decorators: [SetMetadata('public', true), UseGuards(OwnGuard)],
      },
      providers: [
        { provide: APP_INTERCEPTOR, useValue: envelope },
        { provide: APP_PIPE, useValue: refuse },
        { provide: APP_GUARD, useValue: signIn },
      ],
      setUp: (app) =>
        app.useGlobalFilters({ catch: (error, host) => host.getArgs()[1].status(418).send('') }),
    });
    expect((await site.send('')).text).toMatch(/^<!doctype html>/);
    expect(await site.figures()).toMatchObject({ buffers: [] });
    expect((await site.send('', { headers: { 'x-banned': '1' } })).status).toBe(418);
    expect(logs.error).toEqual([]);
  });

  it("takes no action that another site's page could send, even with wide-open CORS", async () => {
    const site = await serve({
      adapter,
      buffers: [refusing('orders')],
      options: { actions: true },
      setUp: (app) => app.enableCors({ origin: true, credentials: true }),
    });
    await park(site.get('orders'), ['a']);
    const origin = 'https://other.example';
    const post = async (init) =>
      (await site.send('/api/discard?buffer=orders', { method: 'POST', ...init })).status;

    expect(
      (await site.send('/api/buffers', { headers: { origin } })).headers.has(
        'access-control-allow-origin',
      ),
    ).toBe(false);
    expect(await post({ headers: { origin }, body: new URLSearchParams({ a: 'form' }) })).toBe(403);
    expect(await post({ headers: { origin, 'x-buffer-instance': 'a guess' } })).toBe(412);
    for (const from of ['cross-site', 'same-site']) {
      expect((await site.act('discard', 'orders', { 'sec-fetch-site': from }))[0]).toBe(403);
    }
    expect((await site.send('/api/discard?buffer=orders')).status).toBe(404);
    expect(site.get('orders').stats().parked).toBe(1);
    expect(await site.act('discard', 'orders')).toEqual([200, 'Discarded 1 dead letter.']);
  });
});

describe("the dashboard's registration", () => {
  it("keeps the page's query in its links, as text", async () => {
    const { text } = await (await serve({})).send(`?token=a%22%3E$%26'b`);
    expect(text).toContain('src="?token=a%22%3E%24%26%27b&amp;file=page.js"');
  });

  it('takes a trailing slash on a Fastify that ignores them', async () => {
    const fastifyOptions = { routerOptions: { ignoreTrailingSlash: true } };
    const site = await serve({ adapter: 'fastify', fastifyOptions });
    expect((await site.send('/')).status).toBe(200);
  });

  it('leaves an answer that authorize has sent itself', async () => {
    const site = await serve({ options: { authorize: ({ res }) => res.redirect('/sign-in') } });
    expect((await site.send('', { redirect: 'manual' })).headers.get('location')).toBe('/sign-in');
    expect(logs.error).toEqual([]);
  });

  class Factory {
    createDashboardOptions = async () => ({ authorize, path: 'ops' });
  }
  const imports = [moduleOf('Config', { providers: [Factory], exports: [Factory] })];
  it.each([
    ['useFactory', { imports, inject: [Factory], useFactory: (it) => it.createDashboardOptions() }],
    ['useClass', { useClass: Factory }],
    ['useExisting', { imports, useExisting: Factory }],
    ['a path beside the factory', { path: 'ops', useFactory: () => ({ authorize }) }],
  ])('takes %s', async (_, options) => {
    const site = await serve({ dashboard: Dashboard.registerAsync(options), path: '/ops' });
    expect(await site.figures()).toMatchObject({ actions: false, showItems: false });
  });

  it.each(ADAPTERS)(
    'may be made twice with rights of its own, and at the root, on %s',
    async (adapter) => {
      const both = [
        Dashboard.register({ authorize, path: '/' }),
        Dashboard.register({ authorize: () => false, path: 'admin' }),
      ];
      const site = await serve({
        adapter,
        dashboard: moduleOf('Both', { imports: both }),
        path: '',
      });
      const statuses = ['/', '/api/buffers', '/admin'].map(
        async (path) => (await site.send(path)).status,
      );
      expect(await Promise.all(statuses)).toEqual([200, 200, 403]);
    },
  );

  it.each([
    [undefined, 'authorize'],
    [{ authorize: true }, 'authorize'],
    [{ authorize, actions: 'no' }, 'actions'],
    [{ authorize, showitems: true }, 'showitems'],
    [{ authorize, decorators: [undefined] }, 'decorators'],
    ...['', ' ', 'a//b', ':id', '*', 'a/../b', 'a?b', 7].map((path) => [
      { authorize, path },
      'path',
    ]),
  ])('refuses %j', async (options, option) => {
    const refusal = expect.objectContaining({ constructor: BufferOptionsError, option });
    expect(() => Dashboard.register(options)).toThrow(refusal);
    const dashboard = Dashboard.registerAsync({ useFactory: () => options });
    await expect(serve({ dashboard })).rejects.toEqual(refusal);
  });

  it('names a missing factory and a missing forRoot(), and boots where there is no HTTP', async () => {
    expect(() => Dashboard.registerAsync({})).toThrow('useFactory, useClass or useExisting');
    const dashboard = Dashboard.register({ authorize });
    await expect(compile({ imports: [dashboard] })).rejects.toMatchObject({
      code: 'BUFFER_NO_ROOT',
    });
    await expect(
      boot({ imports: [PartitionedBufferModule.forRoot(), dashboard] }),
    ).resolves.toBeDefined();
  });
});
