import { Module } from '@nestjs/common';
import { LiveController } from './live.controller.js';

/** The figures behind the page in sample/public. */
@Module({ controllers: [LiveController] })
export class LiveModule {}
