import { fileURLToPath } from 'node:url';
import { Logger } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { AppModule } from './app.module.js';
import { config } from './config.js';
import { jsonBody } from './json-body.js';

const app = await NestFactory.create<NestExpressApplication>(AppModule, { bodyParser: false });
app.useBodyParser('json', jsonBody);
app.useStaticAssets(fileURLToPath(new URL('../public', import.meta.url)));

// Without this line, SIGTERM ends the process before the buffers are drained.
app.enableShutdownHooks();

await app.listen(config.port, '127.0.0.1');
Logger.log(`Listening on ${await app.getUrl()}`, 'Sample');
