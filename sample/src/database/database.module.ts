import { Module } from '@nestjs/common';
import { Database, openDatabase } from './database.js';

@Module({ providers: [{ provide: Database, useFactory: openDatabase }], exports: [Database] })
export class DatabaseModule {}
